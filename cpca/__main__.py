from cpca.cli import main

raise SystemExit(main())
