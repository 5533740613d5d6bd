"""What each kind of output puts on its page."""
