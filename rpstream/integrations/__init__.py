"""Thin adapters to other frameworks, each imported only when it is used."""
