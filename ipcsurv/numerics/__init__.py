"""Mathematics that several families share. Arrays in, arrays out."""
