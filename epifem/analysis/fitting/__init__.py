"""Parameters estimated from reported cases."""
