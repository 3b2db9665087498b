"""Everything between the broker and the alert."""
