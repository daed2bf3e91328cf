"""The Merlin Control Language: grammar, compiler and machine."""
