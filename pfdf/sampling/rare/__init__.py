"""Importance sampling of one rare event. Start reading at `event.rare_event`."""
