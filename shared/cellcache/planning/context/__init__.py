"""Liu, Sun and Zhang's strategy: each cell holds what the people heading for it will ask for."""
