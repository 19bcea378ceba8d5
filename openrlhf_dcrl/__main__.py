import sys

from openrlhf_dcrl.cli.main import main

# Saving a Megatron checkpoint spawns a process that imports this module again.
if __name__ == "__main__":
    sys.exit(main())
