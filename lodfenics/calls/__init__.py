"""The public calls. They check arguments, and put the lower folders to work."""
