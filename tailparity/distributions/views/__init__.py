"""Views: laws that blend a prior law with what an investor believes."""
