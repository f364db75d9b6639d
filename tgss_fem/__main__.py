from tgss_fem.cli import main

raise SystemExit(main())
