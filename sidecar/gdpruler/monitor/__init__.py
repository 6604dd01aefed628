"""The one path to every record: it decides, seals and logs."""
