"""The space whose edge functions are adapted to the medium, and its local problems."""
