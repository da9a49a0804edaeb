"""Where journalled events go, one destination a file."""
