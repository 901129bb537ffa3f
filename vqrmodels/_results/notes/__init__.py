"""What a user must be told about a fit, and which results each note bears on."""
