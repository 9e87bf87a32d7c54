"""Ask and tell, storage, and `minimize`. The public names are in `mfbo` itself. Importing this does not import torch."""
