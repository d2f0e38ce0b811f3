from exacast.cli import main

main()
