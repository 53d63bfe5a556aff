"""The net under a controller: it changes an input only where a limit is about to break."""
