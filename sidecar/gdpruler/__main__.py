from gdpruler.cli.main import main

main()
