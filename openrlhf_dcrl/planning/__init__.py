"""Internal: what `dcrl train --dry-run` works out. The estimate imports no torch."""
