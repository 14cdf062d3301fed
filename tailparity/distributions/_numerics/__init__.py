"""The special functions, integrals and root searches behind the laws. They know no law's class."""
