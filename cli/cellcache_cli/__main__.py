"""`python -m cellcache_cli`, which is how cellcache starts its own processes."""

from cellcache_cli.main import main

if __name__ == "__main__":
    main()
