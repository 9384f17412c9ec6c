"""`python -m rlvio_ros` is `rlvio`."""

from rlvio_ros.cli.main import main

if __name__ == "__main__":
    main()
