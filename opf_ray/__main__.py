import sys

from opf_ray.cli import main

sys.exit(main())
