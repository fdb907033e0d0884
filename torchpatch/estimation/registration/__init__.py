"""How one frame of a burst relates to another: motion, exposure, blur and agreement."""
