"""One module for each command: it joins the layers below into a whole job."""
