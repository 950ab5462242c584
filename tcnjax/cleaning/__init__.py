"""What is set aside before any method sees a history. docs/screening.md has the rules."""
