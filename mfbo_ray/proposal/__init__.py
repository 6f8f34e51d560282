"""The engine that turns a trial history into the next trial. It knows parts only by their base classes."""
