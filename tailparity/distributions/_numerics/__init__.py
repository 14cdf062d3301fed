"""The integrals and root searches behind the laws."""
