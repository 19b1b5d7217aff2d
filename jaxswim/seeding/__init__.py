"""Starting configurations: lone swimmers, suspensions and networks."""
