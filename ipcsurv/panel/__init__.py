"""From a survey's file to waves, spells and analysis rows."""
