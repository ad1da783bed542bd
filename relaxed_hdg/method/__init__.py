"""The discretisation. forms.py states it, and the other files compute it fast."""
