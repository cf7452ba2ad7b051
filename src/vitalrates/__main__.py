from vitalrates.cli.main import main

raise SystemExit(main())
