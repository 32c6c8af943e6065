"""Tables and drawing that several families share."""
