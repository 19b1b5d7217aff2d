"""From the filaments' shape to the loads on their segments."""
