"""Starting configurations: swimmers alone, in suspensions, in networks, or where the user puts them."""
