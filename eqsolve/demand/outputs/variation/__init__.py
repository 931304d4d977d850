"""The compensating variation: what a change is worth to consumers whose income matters."""
