"""What a plane changes on the host besides routes: how it is watched, mended and given back."""
