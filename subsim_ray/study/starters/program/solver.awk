# Stands in for your solver: it reads an input deck and prints a table.
{ deck[$1] = $2 }
END {
    print "RESULTS"
    print "minute temperature"
    for (t = 0; t <= 30; t++)
        printf "%d %.6f\n", t, deck["room"] + (deck["start"] - deck["room"]) * exp(-deck["rate"] * t)
}
