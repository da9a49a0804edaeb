"""The configuration file, checked."""

from rpstream.service.config.loading import Config, load_config, local_config, make_config

__all__ = ["Config", "load_config", "local_config", "make_config"]
