"""What every part of `flows` may use: units of work, JSON, errors and terminal output."""
