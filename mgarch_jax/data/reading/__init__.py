"""From a user's file to the table that it holds."""
