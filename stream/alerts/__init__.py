"""From a posterior to messages on the broker and a folder on disk."""
