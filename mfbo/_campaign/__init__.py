"""Ask and tell, storage, and `minimize`. The public names are in `mfbo` itself. It loads torch only to ask."""
