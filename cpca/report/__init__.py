"""Tables and plots. This layer formats and never estimates. Private."""
