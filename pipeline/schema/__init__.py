"""What a study can be told and what it records. Each key and each variable is declared once, and the rest follows."""
