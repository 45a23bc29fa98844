"""`missing="available"`: each response is fitted on the rows where it was observed."""
