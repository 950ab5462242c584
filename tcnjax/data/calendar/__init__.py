"""What the date says: its cycles, public holidays and the user's events."""
