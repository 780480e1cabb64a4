"""The one loop. It calls the choices through their base classes, and names none of them."""
