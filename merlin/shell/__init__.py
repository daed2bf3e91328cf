"""The command language, the session that it steers and the terminal that shows it."""
