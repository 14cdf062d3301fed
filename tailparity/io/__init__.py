"""Price files and saved laws."""
