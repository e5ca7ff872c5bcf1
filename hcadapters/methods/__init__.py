"""One file a method. Import the classes from `hcadapters`."""
