# The old store of compose.yaml, for its "move" profile.
redis:
  url: redis://redis:6379/0
