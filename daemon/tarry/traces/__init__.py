"""Reading a log as people have it into a trace."""
