"""Small numerical routines that know no model."""
