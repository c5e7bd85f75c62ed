"""Result files: written as the run goes, never half replaced, and read back with care."""
