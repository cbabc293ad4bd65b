"""Read a file as what it says. Nothing here looks at the other inputs."""
