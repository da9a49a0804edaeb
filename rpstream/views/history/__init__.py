"""Each channel's thinned past and each alarm's evidence, which a report holds and the daemon stores."""
