"""Read a file as what it says, and write tables. Nothing here looks at the other inputs."""
