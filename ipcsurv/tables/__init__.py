"""Reading users' columns: frame libraries, types, times and missing codes."""
