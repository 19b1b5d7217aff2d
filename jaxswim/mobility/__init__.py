"""From loads on the segments to their motion through the fluid."""
